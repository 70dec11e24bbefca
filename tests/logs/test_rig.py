import hashlib
import http.server
import threading

import pytest

from lpvdpc_jax.logs import rig

CONTENT = b"# u, th\n1.0,2.0\n3.0,4.0\n"


@pytest.fixture
def server(monkeypatch, tmp_path):
    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            self.send_response(200)
            self.end_headers()
            self.wfile.write(self.server.content)

        def log_message(self, *args):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.content = 0, CONTENT
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("LPVDPC_CACHE", str(tmp_path))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(rig, "URL", f"http://127.0.0.1:{server.server_port}/disc.csv")
        monkeypatch.setattr(rig, "SHA256", hashlib.sha256(CONTENT).hexdigest())
        yield server
        server.shutdown()


def test_the_record_is_downloaded_once_and_again_if_damaged(server, tmp_path):
    for _ in range(2):
        assert rig.rig_record(None).y[:, 0].tolist() == [2, 4]
    assert server.requests == 1
    (tmp_path / "disc.csv").write_bytes(CONTENT[:-4])
    assert len(rig.rig_record(None)) == server.requests == 2


def test_a_wrong_hash_is_refused(server, tmp_path):
    server.content = b"<html>Sign in</html>"
    with pytest.raises(OSError, match="wrong SHA-256"):
        rig.rig_record(None)
    assert not list(tmp_path.iterdir())


def test_offline_fails_clearly(server):
    server.shutdown()
    server.server_close()
    with pytest.raises(OSError, match=r"offline.*pass its path"):
        rig.rig_record(None)


def test_the_hash_is_that_of_the_measured_record(measured):
    assert hashlib.sha256((measured / "rigs" / "disc.csv").read_bytes()).hexdigest() == rig.SHA256
