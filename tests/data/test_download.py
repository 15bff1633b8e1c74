import errno
import hashlib
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from fedsim.data import load
from fedsim.data.built_in import cifar, download
from fedsim.errors import InputError


class Mirror(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        if self.path not in self.server.files:
            self.send_error(404)
            return
        self.send_response(200)
        self.end_headers()
        self.wfile.write(self.server.files[self.path])

    def log_message(self, *_):
        pass


def md5(content):
    return hashlib.md5(content).hexdigest()


@pytest.fixture
def server(monkeypatch, idx, digits):
    """A loopback server that stands in for every mirror that torchvision lists."""
    from torchvision import datasets

    monkeypatch.setenv("no_proxy", "*")
    with ThreadingHTTPServer(("127.0.0.1", 0), Mirror) as server:
        server.files = {f"/{name}.gz": idx(values, True) for name, values in digits.items()}
        server.requests = []
        url = f"http://127.0.0.1:{server.server_port}/"
        resources = [(path[1:], md5(content)) for path, content in server.files.items()]
        for published in (datasets.MNIST, datasets.FashionMNIST):
            monkeypatch.setattr(published, "mirrors", [url + "gone/", url])
            monkeypatch.setattr(published, "resources", resources)
        monkeypatch.setattr(datasets.CIFAR10, "url", url + "cifar-10-python.tar.gz")
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def visible_files(root):
    return [path for path in root.rglob("*") if path.is_file() and path.suffix != ".lock"]


def test_parallel_jobs_share_one_download(server, tmp_path):
    load("mnist", root=tmp_path / "alone")
    alone = list(server.requests)
    server.requests.clear()
    with ThreadPoolExecutor(4) as pool:
        jobs = [pool.submit(load, "mnist", root=tmp_path / "new" / "shared") for _ in range(4)]
    assert [job.result().y_test.tolist() for job in jobs] == [[2, 7]] * 4
    assert server.requests == alone


def test_mnist_in_the_cache_does_not_stand_in_for_fashion_mnist(server, tmp_path):
    load("mnist", root=tmp_path)
    load("fashion_mnist", root=tmp_path)
    folders = {path.parent.relative_to(tmp_path).as_posix() for path in visible_files(tmp_path)}
    assert folders == {"MNIST/raw", "FashionMNIST/raw"}


def test_a_bad_download_leaves_nothing_and_can_be_repeated(server, tmp_path):
    name = "/t10k-labels-idx1-ubyte.gz"
    good = server.files[name]
    server.files[name] = good[:-3]
    with pytest.raises(InputError, match=f"{name}: not the published file"):
        load("mnist", root=tmp_path)
    assert not visible_files(tmp_path)
    server.files[name] = good
    assert load("mnist", root=tmp_path).y_test.tolist() == [2, 7]


def test_leftovers_of_a_killed_job_and_other_files_do_no_harm(server, tmp_path):
    for name in (".MNIST.partial/train-images-idx3-ubyte.gz", "MNIST/raw/notes.txt"):
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text("text")
    assert len(load("mnist", root=tmp_path).x_train) == 6
    assert (tmp_path / "MNIST/raw/notes.txt").read_text() == "text"


@pytest.mark.parametrize("silent", [False, True])
def test_with_no_network_the_message_names_the_ways_out(server, tmp_path, monkeypatch, silent):
    monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.05)
    with socket.socket() as dead:
        dead.bind(("127.0.0.1", 0))
        if silent:
            dead.listen()
        url = f"http://127.0.0.1:{dead.getsockname()[1]}/"
        monkeypatch.setattr("torchvision.datasets.MNIST.mirrors", [url])
        with pytest.raises(InputError, match=r"no network.*data\.root.*data=mnist5k"):
            load("mnist", root=tmp_path)
    assert socket.getdefaulttimeout() is None


def test_an_empty_read_only_root(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    # Permissions would not stop a test that runs as root.
    monkeypatch.setattr(Path, "mkdir", refuse)
    with pytest.raises(InputError, match=r"cannot be saved there: Read-only.*data\.root"):
        load("mnist", root=tmp_path)


def test_cifar_comes_as_the_binary_version(server, tmp_path, monkeypatch, cifar_archive):
    server.files["/cifar-10-binary.tar.gz"] = cifar_archive
    monkeypatch.setattr(cifar, "ARCHIVE_MD5", md5(cifar_archive))
    assert load("cifar10", root=tmp_path).y_train.tolist() == [0, 1, 2, 3, 4]
    assert set(server.requests) == {"/cifar-10-binary.tar.gz"}
