"""`python -m torchrrkf` is the `torchrrkf` command."""

from torchrrkf.cli.main import main

if __name__ == "__main__":
    main()
