"""The public interface, as lines to pin and as the manual's reference page."""

import inspect
import re
import sys
from pathlib import Path

import sojourn as sj
import sojourn.testing
from sojourn.cli.app import application

MODULES = [sj, sj.incidence, sj.nonresponse, sj.weights, sj.simulate, sj.expr, sj.registry, sojourn.testing]


def members():
    """Each public function, class and method, by its full name."""
    for module in MODULES:
        for name in sorted(module.__all__, key=str.lower):
            value = getattr(module, name)
            if callable(value):
                yield (full := f"{module.__name__}.{name}"), value
                for own, member in vars(value).items() if inspect.isclass(value) else ():
                    if (
                        not own.startswith("_")
                        and inspect.getdoc(member)
                        and (inspect.isroutine(member) or isinstance(member, property))
                    ):
                        yield f"{full}.{own}", getattr(value, own)


def parameters(value):
    """Results come from estimators, so their constructors are not public."""
    unmade = inspect.isclass(value) and (
        issubclass(value, sj.Result | BaseException | dict | sj.Namespace) or inspect.isabstract(value)
    )
    if unmade or not (inspect.isclass(value) or inspect.isfunction(value) or inspect.ismethod(value)):
        return None
    return [
        p.replace(annotation=p.empty)
        for p in inspect.signature(value).parameters.values()
        if p.name != "self"
    ]


def pinned():
    import typer

    for name, value in members():
        yield name
        for place, p in enumerate(parameters(value) or ()):
            yield f"{name} {p}" + f" at {place}" * (p.kind == p.POSITIONAL_OR_KEYWORD)
    yield from (f"option {name}" for name in sj.Options.__annotations__)
    built_in = sj.registry.plugins().filter(plugin="sojourn")
    yield from (f"{kind} {name}" for kind, name in built_in.select("kind", "name").rows())
    for name in built_in.filter(kind="reader")["name"]:
        yield from (f"reader {name} {p}" for p in parameters(sj.registry.readers()[name].scan)[1:])
    ours = {"demo", "check", "run", "plugins", *(name.replace("_", "-") for name in built_in["name"])}
    for name, command in typer.main.get_command(application()).commands.items():
        if name in ours:
            yield " ".join(
                ["command", name, *sorted(flag for p in command.params for flag in p.opts if flag[0] == "-")]
            )


def reference():
    lines = [
        "# Reference",
        "",
        "Made from the docstrings by `make docs`. `**options` are the [shared options](variance.md).",
    ]
    for name, value in members():
        given = parameters(value)
        text = re.split(r"\nExamples\n-+|\n>>> ", inspect.getdoc(value) or "")[0].strip()
        summary, _, rest = text.partition("\n\n")
        short = name.removeprefix("sojourn.")
        lines += ["", f"{'###' if re.search('[A-Z].*[.]', short) else '##'} {short}", ""]
        lines += [] if given is None else [f"`{short}{inspect.Signature(given)}`", ""]
        lines += [summary] + (["", "```text", rest, "```"] if rest else [])
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    root = Path(__file__).parents[1]
    (root / "docs/reference.md").write_text(reference(), "utf-8")
    if "--pin" in sys.argv:
        (root / "tests/interface.txt").write_text("\n".join(pinned()) + "\n", "utf-8")
