"""Repositories for apt and pip, and apt with a root of its own."""

import hashlib
import zipfile


def debian_repository(folder, packages):
    """Write a repository with the suite `stable`. `packages` maps each name to its content."""
    (folder / "pool").mkdir(parents=True)
    index = b""
    for name, content in packages.items():
        (folder / (path := f"pool/{name}_1.0+a~b_all.deb")).write_bytes(content)
        index += (
            f"Package: {name}\nVersion: 1.0+a~b\nArchitecture: all\nDescription: a test\n"
            f"Filename: {path}\nSize: {len(content)}\n"
            f"SHA256: {hashlib.sha256(content).hexdigest()}\n\n"
        ).encode()
    (dist := folder / "dists/stable/main/binary-amd64").mkdir(parents=True)
    (dist / "Packages").write_bytes(index)
    (dist.parent.parent / "Release").write_text(
        "Suite: stable\nComponents: main\nArchitectures: amd64\n"
        "Date: Sat, 01 Jan 2000 00:00:00 UTC\n"
        f"SHA256:\n {hashlib.sha256(index).hexdigest()} {len(index)} main/binary-amd64/Packages\n"
    )


def apt_root(root, source, proxy="DIRECT"):
    """Create a private root for apt, and return the environment that makes apt use it."""
    for folder in (
        "etc/apt/preferences.d",
        "etc/apt/apt.conf.d",
        "var/lib/apt/lists/partial",
        "var/cache/apt",
    ):
        (root / folder).mkdir(parents=True)
    (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes] {source}\n")
    (root / "status").touch()
    (root / "apt.conf").write_text(
        f'Dir "{root}"; Dir::State::status "{root}/status"; APT::Architecture "amd64";'
        f'APT::Sandbox::User ""; APT::Update::Error-Mode "any"; Acquire::http::Proxy "{proxy}";'
    )
    return {"APT_CONFIG": str(root / "apt.conf")}


def wheel(folder):
    """Write a wheel of the empty module `hello`, and return its path."""
    folder.mkdir(parents=True)
    with zipfile.ZipFile(path := folder / "hello-1.0-py3-none-any.whl", "w") as archive:
        archive.writestr("hello.py", "")
        info = "hello-1.0.dist-info"
        archive.writestr(f"{info}/METADATA", "Metadata-Version: 2.1\nName: hello\nVersion: 1.0")
        archive.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true")
        archive.writestr(f"{info}/RECORD", "")
    return path
