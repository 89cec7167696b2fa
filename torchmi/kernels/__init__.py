"""Hot loops, each with a fused CPU and a portable torch implementation."""
