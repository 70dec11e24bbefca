"""Several runs in the lanes of a vector register: which values differ, and where the runs part."""

from lpvdpc_jax.compiler.graph import Block, Op, Var


def _steering(op: Op) -> list[Var]:
    """The operands that choose a branch or an address. Lanes must agree on them."""
    match op.name:
        case "case" | "sort":
            return op.operands
        case "dynamic_slice" | "gather":
            return op.operands[1:]
        case "dynamic_update_slice":
            return op.operands[2:]
        case "scatter":
            return [op.operands[len(op.results)]]
        case "while":
            return op.regions[0].returned
    return []


def _mark_loop(op: Op) -> None:
    test, body = op.regions
    while True:
        for var, start, last, *own in zip(
            op.results, op.operands, body.returned, test.arguments, body.arguments, strict=True
        ):
            var.wide = own[0].wide = own[1].wide = var.wide or start.wide or last.wide
        _mark(test)
        _mark(body)
        if all(var.wide >= last.wide for var, last in zip(op.results, body.returned, strict=True)):
            return


def _mark(block: Block) -> None:
    for op in block.ops:
        if op.apart or op.name == "lpvdpc_any_run" or not any(var.wide for var in op.inputs()):
            continue
        if op.name == "while":
            _mark_loop(op)
        op.apart = any(var.wide for var in _steering(op))
        if op.name == "case" and not op.apart:
            for region in op.regions:
                _mark(region)
            for k, var in enumerate(op.results):
                var.wide = any(region.returned[k].wide for region in op.regions)
        elif op.name != "while" or op.apart:
            for var in op.results:
                var.wide = True


def _narrow(block: Block, alone: bool) -> None:
    for var in block.arguments if alone else ():
        var.wide = False
    for op in block.ops:
        if alone:
            op.apart = False
            for var in op.results:
                var.wide = False
        for region in op.regions:
            _narrow(region, alone or op.apart)


def spread(run: Block) -> None:
    """Mark what follows from the block's arguments as `wide`, except inside what is `apart`."""
    for var in run.arguments:
        var.wide = True
    _mark(run)
    _narrow(run, alone=False)
