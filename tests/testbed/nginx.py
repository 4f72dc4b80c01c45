"""nginx as an origin on the server's host, with a proxy_cache on each client host."""

import shutil
import subprocess
from contextlib import ExitStack, contextmanager
from pathlib import Path

from .deployment import eventually

PORT = 8000
_SLICES = """slice 1m; proxy_cache_key $uri$slice_range; proxy_set_header Range $slice_range;
    proxy_cache_valid 206 30d;"""


@contextmanager
def nginx(folder, host, http, *, sendfile=True):
    folder.mkdir(parents=True)
    http = "sendfile on; tcp_nopush on; " * sendfile + http
    (config := folder / "nginx.conf").write_text(
        f"daemon off; user root; pid {folder}/pid; events {{}}\nhttp {{ access_log off; {http} }}"
    )
    process = host.spawn(["nginx", "-e", folder / "log", "-c", config], stdin=subprocess.DEVNULL)
    try:
        eventually(lambda: f":{PORT} " in host.sh("ss -ltn"))
        yield
    finally:
        process.terminate()  # On SIGTERM, the master also ends its workers.
        process.wait()
        shutil.rmtree(folder)


@contextmanager
def proxy_caches(site, cache_size, *, slices=False, uncached="^$"):
    """Run an empty nginx cache on each client host. It serves the library at /files/ on `PORT`."""
    server, home = site.network.server, site.folder / "nginx"
    with ExitStack() as stack:
        # Use BBR if the kernel has it, because BBR keeps the queue short and shares it evenly.
        if "bbr" in Path("/proc/sys/net/ipv4/tcp_available_congestion_control").read_text():
            server.sh("ip route replace 10.77.0.0/24 dev eth0 congctl bbr")
            stack.callback(server.sh, "ip route replace 10.77.0.0/24 dev eth0")
        origin = f"server {{ listen {PORT}; location /files/ {{ alias {site.library}/; }} }}"
        stack.enter_context(nginx(home / "origin", server, origin))
        for number, host in enumerate(site.network.clients):
            proxy = f"""
                proxy_cache_path {home}/{number}/cache keys_zone=all:8m max_size={cache_size}
                    inactive=30d use_temp_path=off;
                upstream origin {{ server {server.address}:{PORT}; keepalive 16; }}
                server {{ listen {PORT}; location / {{
                    proxy_pass http://origin; proxy_http_version 1.1;
                    proxy_set_header Connection "";
                    proxy_cache all; proxy_cache_valid 30d; proxy_cache_lock on;
                    if ($uri ~ "{uncached}") {{ set $live 1; }}
                    proxy_cache_bypass $live;
                    {_SLICES if slices else ""}
                }} }}"""
            stack.enter_context(nginx(home / str(number), host, proxy))
        yield
