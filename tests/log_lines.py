"""Format a request as each kind of server logs it."""

import json
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import quote

START = 1_772_532_000
HEADERS = {
    "iis": "#Version: 1.0\n#Fields: date time s-ip cs-method cs-uri-stem c-ip sc-status sc-bytes\n",
    "cloudfront": "#Version: 1.0\n#Fields: date time x-edge-location sc-bytes c-ip cs-method "
    "cs(Host) cs-uri-stem sc-status cs(User-Agent) sc-content-len\n",
}


class Request(NamedTuple):
    second: int
    client: str
    path: str
    size: int
    status: int = 200

    @property
    def url(self):
        return quote(self.path)

    def time(self, form):
        return datetime.fromtimestamp(START + self.second, UTC).strftime(form)


def _common(r):
    return f'[{r.time("%d/%b/%Y:%T +0000")}] "GET {r.url}?t=1 HTTP/1.1" {r.status} {r.size}'


def _caddy(r):
    headers = {"User-Agent": ["Mozilla/5.0 (X11; Linux x86_64) Gecko/20100101"], "Accept": ["*/*"]}
    peer = {"remote_ip": "198.51.100.9", "remote_port": "5120", "client_ip": r.client}
    request = {**peer, "proto": "HTTP/2.0", "method": "GET", "uri": r.url, "headers": headers}
    head = {"level": "info", "ts": START + r.second + 0.0, "logger": "http.log.access"}
    reply = {"bytes_read": 0, "duration": 0.01, "size": r.size, "status": r.status}
    return json.dumps({**head, "request": request, **reply, "resp_headers": {"Server": ["Caddy"]}})


def _nginx_json(r):
    head = {"time": r.time("%FT%T+00:00"), "remote_addr": r.client}
    reply = {"status": r.status, "body_bytes_sent": r.size}
    return json.dumps({**head, "request": f"GET {r.url} HTTP/1.1", **reply})


def _traefik(r):
    head = {"ClientHost": r.client, "RequestMethod": "GET", "RequestPath": r.url}
    reply = {"DownstreamStatus": r.status, "DownstreamContentSize": r.size}
    return json.dumps({**head, **reply, "StartUTC": r.time("%FT%T.000000000Z")})


def _cloudfront_json(r):
    head = {"date": r.time("%F"), "time": r.time("%T"), "c-ip": r.client, "cs-method": "GET"}
    reply = {"sc-status": str(r.status), "sc-bytes": str(r.size)}
    return json.dumps({**head, "cs-uri-stem": r.url, **reply})


FORMATS = {
    "combined": lambda r: f'{r.client} - - {_common(r)} "-" "player/1.0"',
    "vhost": lambda r: f"lib.example:80 {r.client} - - {_common(r)}",
    "lancache": lambda r: f'[steam] {r.client} / - - - {_common(r)} "-" "x" "HIT" "h" "-"',
    "syslog": lambda r: f"Mar  3 10:00:00 web nginx: {r.client} - - {_common(r)}",
    "squid": lambda r: (
        f"{START + r.second}.000     10 {r.client} TCP_MISS/{r.status} {r.size} "
        f"GET http://lib.example{r.url} - HIER_DIRECT/198.51.100.1 video/mp4"
    ),
    "iis": lambda r: f"{r.time('%F %T')} 198.51.100.1 GET {r.url} {r.client} {r.status} {r.size}",
    "cloudfront": lambda r: "\t".join(
        map(
            str,
            (
                r.time("%F\t%T"),
                "FRA2",
                r.size + 300 * (r.status == 200),
                r.client,
                "GET",
                "d.example",
                r.url,
                r.status,
                "a b",
                r.size,
            ),
        )
    ),
    "caddy": _caddy,
    "nginx-json": _nginx_json,
    "traefik": _traefik,
    "cloudfront-json": _cloudfront_json,
}


def log(kind, requests):
    lines = (FORMATS[kind](Request(*each)) + "\n" for each in requests)
    return (HEADERS.get(kind, "") + "".join(lines)).encode()
