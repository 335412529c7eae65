"""One of the two workers of a test: solves its half of a batch, and prints it."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxls

if __name__ == "__main__":
    port, rank = sys.argv[1], int(sys.argv[2])
    jax.config.update("jax_num_cpu_devices", 2)
    address = f"localhost:{port}"
    jax.distributed.initialize(address, 2, rank, coordinator_bind_address=address)
    rows = NamedSharding(jax.make_mesh((4,), ("batch",)), PartitionSpec("batch"))
    mine = np.arange(4.0, dtype=np.float32) + 4 * rank
    starts, centres = (jax.make_array_from_process_local_data(rows, a) for a in (0 * mine, mine))
    result = jaxls.minimize_batch(lambda x, c: jnp.cosh(x - c), starts, (centres,), gtol=1e-5)
    print(np.concatenate([shard.data for shard in result.x.addressable_shards]).round(3).tolist())
