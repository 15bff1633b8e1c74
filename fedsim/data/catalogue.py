"""Data sets by name."""

from pathlib import Path
from typing import Any

from fedsim.data import cifar, mnist, npz
from fedsim.data.dataset import Dataset
from fedsim.data.folders import data_root
from fedsim.data.schema import Targets
from fedsim.data.source import Source
from fedsim.errors import InputError, unknown

DATASETS = ("mnist", "mnist5k", "fashion_mnist", "cifar10", "npz")


def load(
    name: str,
    *,
    root: str | Path | None = None,
    path: str | Path | None = None,
    need_test: bool = True,
    need_train: bool = True,
) -> Dataset:
    """Read a data set, downloading it into `root` if none of its files is there.

    `root` defaults to $FEDSIM_DATA, else to `cache_folder()`. `path` is the file of `npz`, which
    may lack the part that is not needed: its arrays then have no rows.
    """
    if name not in DATASETS:
        raise unknown("data set", name, DATASETS)
    if name == "npz":
        if not path:
            raise InputError("data=npz needs its file: add data.path=FILE.npz.")
        return npz.load(path, need_test=need_test, need_train=need_train)
    if path:
        raise InputError(
            f"data={name} does not read data.path. Add data=npz to train on {path}, or use "
            "data.root for a folder."
        )
    if name == "mnist5k":
        return mnist.load_5k()
    if name == "cifar10":
        return cifar.load(data_root(root))
    return mnist.load(mnist.MNIST if name == "mnist" else mnist.FASHION_MNIST, data_root(root))


def read(
    source: Source,
    targets: Targets = "classes",
    *,
    train: Any = None,
    test: Any = None,
    user_ids: Any = None,
    need_train: bool = True,
    node: bool = False,
    for_encoder: bool = False,
) -> Dataset:
    """The data that `source` names, or else the caller's own `train`, `test` and `user_ids`."""
    return load(
        source.name, root=source.root, path=source.path, need_test=not node, need_train=need_train
    )
