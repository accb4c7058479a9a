"""The machine that megjax runs on: its disk, its threads, and the programs that are compiled for it."""
