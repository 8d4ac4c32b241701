"""`python -m lvjax`."""

from .cli import main

main()
