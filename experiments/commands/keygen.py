"""`fedsim keygen`: a node's key for secure aggregation."""

import argparse
import sys
from pathlib import Path

from fedsim.errors import InputError
from fedsim.privacy.masks import NodeKey


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog="fedsim keygen",
        description="Make a node's private key for trust=secure, and print its public key.",
    )
    parser.add_argument(
        "file", type=Path, nargs="?", default=Path("node.key"), metavar="FILE",
        help="where to write the private key (default: node.key)",
    )  # fmt: skip
    parser.add_argument("--show", action="store_true", help="print the public key of FILE again")
    given = parser.parse_args(arguments)
    if not given.show:
        if given.file.exists() or given.file.with_name(f"{given.file.name}.used").exists():
            raise InputError(
                f"{given.file} is, or was, a key. Name another file, or add --show for its public "
                "key."
            )
        NodeKey().write(given.file)
        print(
            f"Wrote {given.file}. Keep it secret, and name it as key in this node's config.\n"
            "Give the other nodes' operators this public key for their peers, by a way that does "
            "not pass the server:",
            file=sys.stderr,
        )
    print(NodeKey.read(given.file).public)
    return 0
