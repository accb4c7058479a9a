"""Sources that move, carried from block to block by particles."""
