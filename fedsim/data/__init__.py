"""Data sets, their division among users, and users' files of vectors."""

from fedsim.data.catalogue import load, prepare, read
from fedsim.data.dataset import Dataset, hold_out
from fedsim.data.files import cache_folder
from fedsim.data.in_memory import kind_of
from fedsim.data.parts import Inputs
from fedsim.data.schema import Schema
from fedsim.data.source import PATH_KEYS, Source
from fedsim.data.text.tokens import token_text
from fedsim.data.users.partitions import Partition, partition
from fedsim.data.vectors import read_vectors

__all__ = [
    "PATH_KEYS",
    "Dataset",
    "Inputs",
    "Partition",
    "Schema",
    "Source",
    "cache_folder",
    "hold_out",
    "kind_of",
    "load",
    "partition",
    "prepare",
    "read",
    "read_vectors",
    "token_text",
]
