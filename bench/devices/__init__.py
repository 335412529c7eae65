"""Batches on accelerators, in float32."""

import jax

jax.config.update("jax_enable_x64", False)
