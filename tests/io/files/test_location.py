import http.server
import subprocess
import sys
import threading
import traceback
from pathlib import Path

import pytest

import dkiscale as dk
from dkiscale.io.files.disk import OnDisk
from dkiscale.io.files.paths import locate


@pytest.mark.parametrize(
    "url",
    ["s3://key:hush@lab/x", "s3://key:a/hush@lab/x", "s3://hush@lab/x", "s3://lab/x?sig=hush"],
)
def test_a_url_with_a_secret_is_refused_and_not_repeated(url):
    with pytest.raises(dk.InputError, match="environment") as caught:
        locate(url)
    assert "hush" not in str(caught.value)


def test_names(tmp_path):
    assert str(locate(Path("s3://lab/a@b/c:d/"))) == "s3://lab/a@b/c:d"
    assert locate(f"file://{tmp_path}") == OnDisk(tmp_path)
    assert locate("c:d").local == Path.cwd() / "c:d"
    with pytest.raises(dk.InputError, match="BUCKET"):
        locate("s3://")
    with pytest.raises(dk.InputError, match="cannot open such URLs"):
        locate("unheard://of").check_service()


def test_a_failed_write_keeps_the_old_file(tmp_path):
    file = locate(tmp_path) / "a/b"
    file.write_bytes(b"o", b"ld")
    with pytest.raises(TypeError):
        file.write_bytes(b"new", None)
    assert file.read_bytes() == b"old"
    assert locate(tmp_path).walk().keys() == {"a/b"}


@pytest.mark.parametrize("protocol", ["abfs", "abfss", "az"])
def test_an_azure_account_is_no_password(protocol):
    url = f"{protocol}://container@account.dfs.core.windows.net/study/sub-01"
    assert str(locate(url)) == str(locate(Path(url))) == url
    with pytest.raises(dk.InputError, match="password"):
        locate(url.replace("container", "user:hush"))


@pytest.mark.parametrize(
    "url", ["simplecache::s3://me:hush@b/x", " s3://b/hush", "http://127.0.0.1:0/x.nii?hush"]
)
def test_an_odd_url_is_neither_taken_for_a_folder_nor_quoted(url):
    for given in (url, Path(url)):
        with pytest.raises(dk.InputError, match="Give the plain URL") as refusal:
            locate(given)
        assert "hush" not in str(refusal.value)


def test_the_signature_of_a_redirect_is_not_quoted():
    class Server(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(500 if "?" in self.path else 302)
            self.send_header("Location", "/signed?X-Amz-Signature=hush")
            self.end_headers()

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Server) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        with pytest.raises(dk.WorkError, match=r"500.*/signed") as failure:
            locate(f"http://127.0.0.1:{server.server_port}/dwi.bval").read_bytes()
        server.shutdown()
    assert "hush" not in "".join(traceback.format_exception(failure.value))


def test_a_fit_on_disk_loads_no_client_of_a_service():
    code = "import sys, dkiscale.pipeline.jobs.fit; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"s3fs", "botocore", "distributed", "dask_jobqueue"} & set(loaded)
