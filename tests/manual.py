"""Runs the manual's examples as they are written, but on small files and for one round.

A block that `<!-- file: NAME -->` precedes is saved. Every other Python or shell block is run.
"""

import re
import shlex
import struct
import subprocess
import sys
import tomllib
from pathlib import Path

import numpy as np
from PIL import Image

from fedsim.experiments.cli import main

ROOT = Path(__file__).parents[1]
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
PAGES |= {f"reference/{path.name}": path for path in sorted(ROOT.glob("docs/reference/*.md"))}
WITH_MODELS = ["encoders.md", "models.md"]  # run where transformers is loaded anyway

_BLOCK = re.compile(r"^(?:<!-- file: (\S+) -->\n)?```(\w+)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_SHORTER = {"train": "rounds=1", "bench": "--repeats=1"}


def blocks(page):
    return _BLOCK.findall(PAGES[page].read_text(encoding="utf-8"))


def replaced(text, changes):
    return re.sub("|".join(map(re.escape, changes)), lambda old: str(changes[old[0]]), text)


def commands(text):
    """Each command's words. An indented line continues the one before."""
    return [shlex.split(line, comments=True) for line in re.sub(r"\\?\n +", " ", text).splitlines()]


def run_page(page):
    names = {"__name__": "__main__"}
    for file, language, text in blocks(page):
        if file:
            Path(file).parent.mkdir(parents=True, exist_ok=True)
            Path(file).write_text(text, encoding="utf-8")
        elif language == "python":
            exec(compile(text, page, "exec"), names)
        elif language not in ("text", "sh"):  # the tests of real nodes run those in sh
            run_shell(text)


def run_shell(text):
    """The commands that set up an environment are only checked: the tests run inside one."""
    for command in commands(text):
        match command:
            case ["fedsim", *arguments]:
                assert _fedsim(arguments) == 0, command
            case ["make", target]:
                subprocess.run(["make", "-n", "-C", ROOT, target], check=True, capture_output=True)
            case ["pip", "install", "."]:
                assert (ROOT / "pyproject.toml").exists()
            case ["pip", "install", wanted] if wanted.startswith(".["):
                project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
                assert wanted[2:-1] in project["optional-dependencies"]
            case ["pip", "install", "-r", listed]:
                assert Path(listed).read_text()
            case ["python", script, *arguments]:
                subprocess.run([sys.executable, script, *arguments], check=True)
            case _:
                assert command == ["source", ".venv/bin/activate"]


def _fedsim(arguments):
    if arguments[0] in _SHORTER and not re.search("rounds=|resume=|--cfg", " ".join(arguments)):
        arguments.append(_SHORTER[arguments[0]])
    try:
        return main(arguments)
    except SystemExit as stop:
        return stop.code


def write_files():
    rng = np.random.default_rng(0)
    Path("MNIST").mkdir()
    for part, stem, count in (("train", "train", 60), ("test", "t10k", 40)):
        labels = np.arange(count, dtype=np.uint8) % 10
        pixels = rng.integers(0, 256, (count, 28, 28), np.uint8)
        for name, values in (("images-idx3", pixels), ("labels-idx1", labels)):
            header = struct.pack(f">{1 + values.ndim}I", 0x800 + values.ndim, *values.shape)
            Path(f"MNIST/{stem}-{name}-ubyte").write_bytes(header + values.tobytes())
        rows = ["sentence\tlabel", *(f"a {'very ' * (n % 3)}good film\t{n % 2}" for n in labels)]
        Path(f"{part}.tsv").write_text("\n".join(rows))
        Path(f"{part}.txt").write_text("a very good film " * 50)
        speeches = (f'{{"speaker": "s{n}", "text": "a very good film"}}\n' for n in labels)
        Path(f"{part}.jsonl").write_text("".join(speeches))
        for row, image in enumerate(pixels):
            (folder := Path("photos", part, "ab"[row % 2])).mkdir(parents=True, exist_ok=True)
            Image.fromarray(image).save(folder / f"{row}.png")
    people = (f"{20 + n % 47}, {'FM'[n % 2]}, {'<=50K' if n % 5 else '>50K'}" for n in range(1300))
    Path("adult.csv").write_text("\n".join(["age, sex, target", *people]))
    np.savetxt("vectors.csv", rng.normal(size=(20, 8)), delimiter=",")
