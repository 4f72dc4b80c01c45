"""The manifests of wholly cached files, so that the gateway can serve them without the server."""

from collections.abc import Collection, Iterable

from codedcast_host.database import Database
from codedcast_protocol.control.codec import ProtocolError
from codedcast_protocol.control.messages import MANIFEST, Manifest

CATALOG_SCHEMA = "CREATE TABLE IF NOT EXISTS manifests (key BLOB PRIMARY KEY, manifest BLOB);"


class Catalog:
    def __init__(self, table: Database) -> None:
        self._table = table
        self.by_key: dict[bytes, Manifest] = {}
        self.by_path: dict[str, Manifest] = {}
        for key, data in table.read("SELECT key, manifest FROM manifests"):
            try:
                manifest = MANIFEST.loads(data)
            except ProtocolError:
                continue
            if manifest.key == key:
                self.by_key[key] = self.by_path[manifest.path] = manifest

    def update(self, forget: Collection[bytes], learn: Iterable[Manifest]) -> None:
        for key in forget:
            manifest = self.by_key.pop(key, None)
            if manifest and self.by_path.get(manifest.path) is manifest:
                del self.by_path[manifest.path]
        learned = {manifest.key: manifest for manifest in learn}
        for key, manifest in learned.items():
            self.by_key[key] = self.by_path[manifest.path] = manifest
        self._table.write("DELETE FROM manifests WHERE key = ?", [(key,) for key in forget])
        self._save(learned)

    def restore(self) -> None:
        """Write again what the database has lost."""
        saved = {key for (key,) in self._table.read("SELECT key FROM manifests")}
        self._save({key: found for key, found in self.by_key.copy().items() if key not in saved})

    def _save(self, manifests: dict[bytes, Manifest]) -> None:
        rows = [(key, MANIFEST.dumps(manifest)) for key, manifest in manifests.items()]
        self._table.write("INSERT OR REPLACE INTO manifests VALUES (?, ?)", rows)
