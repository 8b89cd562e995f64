"""What all commands do alike: they hide their options' old names, and obey `--quiet`."""

from typing import Any

from typer.core import TyperCommand

from mcg._utils.progress import silenced


class Command(TyperCommand):
    """An option's first long name is its own. Any later one is an alias from an earlier release."""

    def format_help(self, ctx: Any, formatter: Any) -> None:
        """Show the help without the aliases."""
        declared = [parameter.opts for parameter in self.params]
        for parameter in self.params:
            aliases = [name for name in parameter.opts if name.startswith("--")][1:]
            parameter.opts = [name for name in parameter.opts if name not in aliases]
        try:
            super().format_help(ctx, formatter)
        finally:
            for parameter, names in zip(self.params, declared, strict=True):
                parameter.opts = names

    def invoke(self, ctx: Any) -> Any:
        """Run the command. One that takes `--quiet` need not pass it on to what it calls."""
        with silenced(ctx.params.get("quiet", False)):
            return super().invoke(ctx)
