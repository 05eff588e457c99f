"""`python -m daskrecon` is the `daskrecon` command."""

from daskrecon.cli.main import main

if __name__ == "__main__":
    main()
