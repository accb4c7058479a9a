"""``python -m megjax`` is the ``megjax`` command."""

from megjax.cli.main import main

main()
