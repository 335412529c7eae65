"""Benchmarks. Run each as `python -m bench.<name>` from the repository's root."""

import jax

jax.config.update("jax_enable_x64", True)
