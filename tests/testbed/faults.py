"""These patches inject faults, such as a bad mount or a wrong clock, under a file's control."""


def flaky_mount(orders):
    """Return a patch that makes a system call on one file fail with EIO.

    The call fails while the file `orders` names the call and the file, as in "stat f0000".
    """
    return f"""
import errno, os
def flaky(name, real, path_of):
    def call(first, *more, **options):
        try:
            with open({str(orders)!r}) as file:
                order = file.read().split()
        except FileNotFoundError:
            order = []
        if name in order[:1] and str(path_of(first)).endswith("/" + order[1]):
            raise OSError(errno.EIO, os.strerror(errno.EIO))
        return real(first, *more, **options)
    return call
class Item:
    def __init__(self, item): self.item = item
    def __getattr__(self, name): return getattr(self.item, name)
    def __fspath__(self): return self.item.path
    def stat(self, **options): return os.stat(self.item.path, **options)
class Listing:
    def __init__(self, path, scandir=os.scandir): self.items = scandir(path)
    def __enter__(self): return self
    def __exit__(self, *error): self.items.close()
    def __iter__(self): return map(Item, self.items)
os.stat, os.scandir = flaky("stat", os.stat, str), Listing
def opened(descriptor): return os.readlink(f"/proc/self/fd/{{descriptor}}")
for name in ("pread", "preadv"):
    setattr(os, name, flaky("read", getattr(os, name), opened))
"""


SHORT_READS = """
import io, os, codedcast_host.files as files
pread, preadv = os.pread, os.preadv
os.pread = lambda descriptor, size, offset: pread(descriptor, min(size, 1 << 16), offset)
os.preadv = lambda descriptor, parts, offset: preadv(descriptor, [parts[0][: 1 << 16]], offset)
class Short(io.FileIO):
    def read(self, size=-1): return super().read(min(size, 1 << 16))
files.open_regular = lambda path: Short(os.open(path, os.O_RDONLY | os.O_NOFOLLOW))
"""


def wrong_clock(offset):
    """Return a patch that sets the wall clock ahead by the seconds in the file `offset`."""
    return f"""
import datetime, time, warnings
warnings.filterwarnings("ignore", "datetime.datetime size changed")
def wall(real=time.time):
    try:
        with open({str(offset)!r}) as file:
            return real() + float(file.read() or 0)
    except FileNotFoundError:
        return real()
class Dated(datetime.datetime):
    @classmethod
    def now(cls, tz=None): return cls.fromtimestamp(wall(), tz)
import numpy, cryptography.x509, orjson
time.time, datetime.datetime = wall, Dated
"""


def steer(file, text):
    """Replace a control file atomically, so that a daemon never reads half of it."""
    file.with_suffix(".new").write_text(str(text))
    file.with_suffix(".new").replace(file)


def failing(orders, points, error="ZeroDivisionError"):
    """Return a patch that can make the functions in `points`, each `module:function`, raise.

    While the file `orders` holds one of the points and a word, calls to that function raise if
    their arguments contain the word. The word "once" makes only the next call raise.
    """
    return f"""
import functools, importlib, inspect, os
def text_of(value, depth=3):
    inner = value if isinstance(value, list | tuple) else getattr(value, "__dict__", {{}}).values()
    return repr(value)[:2000] + "".join(text_of(each, depth - 1) for each in inner if depth)
def strike(point, arguments):
    try:
        with open({str(orders)!r}) as file:
            named, _, word = file.read().partition(" ")
    except FileNotFoundError:
        return
    if named == point and word == "once":
        os.unlink({str(orders)!r})
        raise {error}("injected")
    if named == point and word in text_of(arguments[1:]):
        raise {error}("injected")
def inject(point):
    module, _, name = point.partition(":")
    *classes, name = name.split(".")
    owner = functools.reduce(getattr, classes, importlib.import_module(module))
    real = getattr(owner, name)
    def call(*arguments, **options):
        return strike(point, arguments) or real(*arguments, **options)
    async def wait(*arguments, **options):
        return await call(*arguments, **options)
    setattr(owner, name, wait if inspect.iscoroutinefunction(real) else call)
for point in {points!r}:
    inject(point)
"""


def watching_the_loop(folder, armed):
    """Return a patch that logs whether the event loop uses the database or a file in `folder`.

    The logging begins once the file `armed` exists.
    """
    return f"""
import os, sys, threading
from codedcast_host.database import Database
def note(what):
    if os.path.exists({str(armed)!r}):
        on_loop = threading.current_thread() is threading.main_thread()
        print(f"on the loop: {{what}}" if on_loop else "off the loop", file=sys.stderr)
def hook(event, arguments):
    if event == "open" or event.startswith("os."):
        if arguments and str(arguments[0]).startswith({str(folder)!r}):
            note(arguments[0])
sys.addaudithook(hook)
transact = Database.transact
Database.transact = lambda self, work: note(work) or transact(self, work)
"""
