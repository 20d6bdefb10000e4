"""The graph of which name uses which: evaluation order, algebraic loops and reachability."""

from collections.abc import Iterable, Iterator, Mapping, Sequence


def reachable(roots: Iterable[str], edges: Mapping[str, Iterable[str]]) -> set[str]:
    """The roots, and every name that a chain of edges leads to."""
    found = set(roots)
    waiting = list(found)
    while waiting:
        new = set(edges.get(waiting.pop(), ())) - found
        found |= new
        waiting += new
    return found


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
    index: dict[str, int] = {}
    low_link: dict[str, int] = {}  # holds only the names whose component is still open
    stack: list[str] = []
    path: list[tuple[str, Iterator[str]]] = []

    def enter(name: str) -> None:
        index[name] = low_link[name] = len(index)
        stack.append(name)
        path.append((name, iter(uses[name])))

    for root in uses:
        if root not in index:
            enter(root)
        while path:
            name, remaining = path[-1]
            used = next(remaining, None)
            if used is None:
                path.pop()
                if low_link[name] < index[name]:
                    low_link[path[-1][0]] = min(low_link[path[-1][0]], low_link[name])
                    continue
                component: list[str] = []
                while name in low_link:
                    component.append(stack.pop())
                    del low_link[component[-1]]
                yield component
            elif used in low_link:
                low_link[name] = min(low_link[name], index[used])
            elif used in uses and used not in index:
                enter(used)
