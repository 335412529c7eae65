"""How a solve is compiled, batched and differentiated."""
