"""``python -m inference.fit``: the same program as the installed ``seqvi`` command."""

from seqvi.cli import run

if __name__ == "__main__":
    run()
