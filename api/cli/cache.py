"""delaypower cache"""

from typing import Annotated

from typer import Option

from delaypower.cli import output


def cache(clear: Annotated[bool, Option("--clear", help="Remove all that it holds.")] = False) -> None:
    """Show the cache of optima, brackets and tuned schedulers. DELAYPOWER_CACHE=off turns it off."""
    from delaypower.common import cache as store

    if store.folder() is None:
        output.say(f"The cache is off, since {store.VARIABLE} is {store.OFF}.")
        return
    if clear:
        store.trim(0)
    sizes = store.sizes()
    output.say(f"{store.folder()} holds {len(sizes):,} results, in {sum(sizes.values()) / 1e6:.1f} MB.")
