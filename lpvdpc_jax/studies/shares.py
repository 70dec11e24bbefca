"""Shares of runs, with their exact intervals."""


def share_interval(count: int, total: int) -> tuple[float, float]:
    """The exact 95 % confidence interval of a share, after Clopper and Pearson."""
    from scipy.special import betaincinv

    low = float(betaincinv(count, total - count + 1, 0.025)) if count else 0.0
    return low, float(betaincinv(count + 1, total - count, 0.975)) if count < total else 1.0


def percent(share: float) -> str:
    """To three digits, or as many as it takes: 100 means all."""
    texts = (f"{100 * share:.{digits}g}" for digits in range(3, 18))
    return next(text for text in texts if text != "100" or share == 1)


def share_text(share: float, interval: tuple[float, float]) -> str:
    return f"{percent(share)} % ({percent(interval[0])} to {percent(interval[1])} %)"
