"""`python -m fiscids_sysid.cli` is the `fiscids` program."""

from fiscids_sysid.cli import main

if __name__ == "__main__":
    main()
