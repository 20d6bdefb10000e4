"""Put equations in an order in which they can be evaluated, and find the loops among them."""

from collections.abc import Iterator, Mapping, Sequence


def evaluation_order(uses: Mapping[str, Sequence[str]]) -> tuple[list[str], list[str]]:
    """The names that can be computed one after another, and those that must be solved for together."""
    ordered = [first for first, *others in components(uses) if not others and first not in uses[first]]
    explicit = set(ordered)
    return ordered, [name for name in uses if name not in explicit]


def components(uses: Mapping[str, Sequence[str]]) -> Iterator[list[str]]:
    """The groups of names that all depend on each other. Each comes after those that it uses.

    This is Tarjan's algorithm for strongly connected components, on an explicit stack
    because a chain of equations can be longer than Python's recursion limit.
    """
    found_at: dict[str, int] = {}
    reaches: dict[str, int] = {}  # holds only the names whose component is still open
    open_names: list[str] = []
    path: list[tuple[str, Iterator[str]]] = []

    def enter(name: str) -> None:
        found_at[name] = reaches[name] = len(found_at)
        open_names.append(name)
        path.append((name, iter(uses[name])))

    for root in uses:
        if root not in found_at:
            enter(root)
        while path:
            name, remaining = path[-1]
            used = next(remaining, None)
            if used is None:
                path.pop()
                if reaches[name] < found_at[name]:
                    reaches[path[-1][0]] = min(reaches[path[-1][0]], reaches[name])
                    continue
                component: list[str] = []
                while name in reaches:
                    component.append(open_names.pop())
                    del reaches[component[-1]]
                yield component
            elif used in reaches:
                reaches[name] = min(reaches[name], found_at[used])
            elif used in uses and used not in found_at:
                enter(used)
