"""``python -m popfem``."""

from popfem.cli.main import main

main()
