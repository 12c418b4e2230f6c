"""`python -m fpws_services` is the `fpws` command."""

from fpws_services.cli import main

if __name__ == "__main__":
    main()
