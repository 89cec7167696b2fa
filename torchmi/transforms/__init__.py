"""Transform layers, their regularisers, and the warp."""
