"""`python -m fpws_sim` is `fpws sim`."""

import sys

from fpws_services.cli import main

main(["sim", *sys.argv[1:]])
