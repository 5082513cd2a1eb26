"""Parses the commands' flags, and prints their errors without tracebacks."""

import logging
import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from absl import flags

from itpo_jax.core.errors import ItpoError, ItpoWarning, require, suggestion
from itpo_jax.core.files import cache_compilations, show_warning
from itpo_jax.core.settings import Setting

_DEFINE: dict[type, Callable[..., object]] = {
    int: flags.DEFINE_integer,
    float: flags.DEFINE_float,
    bool: flags.DEFINE_bool,
    str: flags.DEFINE_string,
    list: flags.DEFINE_list,
}
_PATHS = {"run_dir", "runs", "out", "into", "diagnostics", "video", "torch", "d3rlpy"}
_BROKEN_PIPE = 141  # a shell's status for it


def invocation(name: str) -> str:
    """Returns the words that start another command in the way that this one was started."""
    started = getattr(sys.modules["__main__"].__spec__, "name", "")
    if started.startswith("experiments."):
        return f"python -m experiments.{name}"
    return f"itpo {name.removeprefix('itpo_')}"


class Command:
    """A command has its own flags, so that several can live in one process."""

    def __init__(self, doc: str | None, *, takes_files: bool = False) -> None:
        self.flags = flags.FlagValues()
        self.flags.set_gnu_getopt()
        self._doc, self._takes_files = doc, takes_files
        self.files: list[str] = []
        self._settings: list[str] = []
        self._later: list[Callable[[], object]] = []

    def flag(self, name: str, kind: type, doc: str, default: object = None) -> None:
        _DEFINE[kind](name, default, doc, flag_values=self.flags)

    def settings(self, known: Mapping[str, Setting], *, show_defaults: bool = True) -> None:
        """Adds one flag for each setting, of those that are known when the command runs."""

        def define() -> None:
            for name, (kind, rule, value) in known.items():
                if name not in self._settings:
                    require(
                        name not in self.flags, f"An added setting has the flag --{name}'s name."
                    )
                    doc = rule.doc + (f": {', '.join(rule.choices)}" if rule.choices else "")
                    self.flag(name, kind, doc, value if show_defaults else None)
                    self._settings.append(name)

        self.before_parsing(define)

    def before_parsing(self, define: Callable[[], object]) -> None:
        """Puts off the flags that follow from tables, since a user may yet add to those."""
        self._later.append(define)

    def given(self) -> dict[str, Any]:
        """Returns the settings that the command line names."""
        return {name: self.flags[name].value for name in self._settings if self.flags[name].present}

    def run(self, work: Callable[[flags.FlagValues], None], argv: Sequence[str] | None) -> int:
        """Runs the command's work, and returns the exit status."""
        try:
            status = self._run(work, list(sys.argv[1:] if argv is None else argv))
            sys.stdout.flush()
        except BrokenPipeError:  # as in `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # for the last flush
            return _BROKEN_PIPE
        return status

    def _run(self, work: Callable[[flags.FlagValues], None], argv: list[str]) -> int:
        logging.getLogger("absl").setLevel(logging.ERROR)  # Orbax narrates each save
        wants_help = not {"-h", "--help", "--helpfull"}.isdisjoint(argv)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("always", ItpoWarning)
                warnings.showwarning = show_warning
                for define in self._later:
                    define()
                if not wants_help:
                    cache_compilations()
                    self._parse(argv)
                    work(self.flags)
        except (ItpoError, OSError, MemoryError) as error:
            print(f"error: {error}{_remedy(error)}", file=sys.stderr)
            return 2 if isinstance(error, ItpoError) else 1
        except KeyboardInterrupt as stop:
            print(f"\n{str(stop) or 'Stopped. The same command resumes.'}", file=sys.stderr)
            return 128 + int(getattr(stop, "signal_number", 2))
        if wants_help:
            print(self._help())
        return 0

    def _parse(self, argv: list[str]) -> None:
        self.flags.unparse_flags()
        try:
            self.files = self.flags(["", *argv])[1:]
        except flags.UnrecognizedFlagError as error:
            near = suggestion(error.flagname, self.flags)
            raise ItpoError(f"There is no flag --{error.flagname}.{near} See --help.") from error
        except flags.Error as error:
            raise ItpoError(f"{error}. See --help.") from error
        # A shell leaves the ~ in --out=~/x as it is.
        self.files = list(map(os.path.expanduser, self.files))
        for name in _PATHS & set(self.flags):
            if isinstance(value := self.flags[name].value, str):
                self.flags[name].value = os.path.expanduser(value)  # noqa: PTH111 (may be a URL)
        require(
            self._takes_files or not self.files,
            f"Unexpected {' '.join(self.files)!r}. Write flags as --name=value; see --help.",
        )

    def _help(self) -> str:
        lines = [str(self._doc)]
        for name in self.flags:
            flag = self.flags[name]
            default = "" if flag.default is None else f" (default: {flag.default_unparsed})"
            lines.append(f"  {'--' + name:<30}  {flag.help}{default}")
        return "\n".join(lines)


def _remedy(error: Exception) -> str:
    if isinstance(error, BrokenPipeError):
        return ". The program that read the output has ended: write it to a file instead."
    if isinstance(error, OSError):
        return ". Check the path, its permissions and the disk's space."
    return " Out of memory: use smaller settings." if isinstance(error, MemoryError) else ""
