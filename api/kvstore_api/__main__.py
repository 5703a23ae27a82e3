"""`python -m kvstore_api` is the `kvstore` command."""

from kvstore_api.cli import main

if __name__ == "__main__":
    main(prog_name="kvstore")
