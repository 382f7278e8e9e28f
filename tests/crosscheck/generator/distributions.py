"""Random distributions, written as in a model file."""

PHASE_TYPE = ("erlang", "hyperexponential")
NOT_EXPONENTIAL = (
    *PHASE_TYPE,
    *("deterministic", "gamma", "lognormal", "weibull", "uniform", "triangular", "normal"),
    *("pareto", "frechet", "empirical", "mixture"),
)
FAMILIES = ("exponential", *NOT_EXPONENTIAL)


def number(rng, low, high):
    """A number in the range. Three in ten have one decimal, so that equal values occur."""
    return round(rng.uniform(low, high), 1 if rng.random() < 0.3 else 3) or low


def distribution(rng, mean, family=None, unit="min"):
    """A distribution with about this mean. By default, any family but the exponential.

    The families that most exact methods accept are drawn more often.
    """
    family = family or rng.choice([*NOT_EXPONENTIAL, *PHASE_TYPE * 2, "deterministic"])
    return {"dist": family, **_parameters(rng, mean, family, unit)}


def _parameters(rng, mean, family, unit):
    def amount(factor):
        return f"{mean * factor:.4g} {unit}".strip()

    def mean_and_spread(least_cv, most_cv):
        cv = round(rng.uniform(least_cv, most_cv), 2)
        return {"mean": amount(1), **rng.choice([{"cv": cv}, {"sd": amount(cv)}])}

    match family:
        case "exponential":
            rate = f"{1 / mean:.4g}/{unit}".removesuffix("/")
            return rng.choice([{"mean": amount(1)}, {"rate": rate}])
        case "deterministic":
            return {"mean": amount(1)}
        case "erlang":
            return {"mean": amount(1), "k": rng.choice([2, 2, 3])}
        case "hyperexponential":
            return mean_and_spread(1.2, 1.8)
        case "gamma" | "weibull":
            return mean_and_spread(0.4, 1.4)
        case "lognormal":
            return mean_and_spread(0.3, 0.9)
        case "normal":
            return mean_and_spread(0.2, 0.5)
        case "uniform":
            return {"min": amount(rng.choice([0, 0.3])), "max": amount(1.7)}
        case "triangular":
            return {"min": amount(0.2), "mode": amount(rng.choice([0.2, 0.8])), "max": amount(2)}
        case "pareto" | "frechet":
            return {"shape": 6, "scale": amount(0.85)}
        case "empirical":
            values = [amount(0.5), amount(1), amount(2)]
            return {"values": values, **rng.choice([{}, {"weights": [2, 2, 1]}])}
        case "mixture":
            return {
                "parts": [
                    {"p": p, **distribution(rng, mean * factor, rng.choice(FAMILIES), unit)}
                    for p, factor in ((0.4, 0.5), (0.6, 1.25))
                ]
            }
    raise ValueError(f"unknown family {family}")
