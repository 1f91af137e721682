"""Small generated tables."""

import numpy as np
import pandas as pd


def flights(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "carrier": rng.choice(["UA", "AA", "Aéro", "B6, ltd"], n_rows),
            "hour": rng.choice([7, 12, 19], n_rows),
            "dest": rng.choice(["007", "7", "12"], n_rows),
            "fare": (rng.random(n_rows) * 3000).round(2),
            "day": (np.datetime64("2024-01-13") + rng.integers(0, 90, n_rows).astype("m8[D]")).astype(str),
        }
    )
    chance = 0.15 + 0.7 * ((table.carrier == "UA") == (table.hour == 19))
    return table.assign(late=np.where(rng.random(n_rows) < chance, "yes", "no"))


def reviews(n_rows, seed=0):
    rng = np.random.default_rng(seed)
    words = "good bad not very film plot a the café".split()
    texts = [" ".join(rng.choice(words, rng.integers(0, 12))) for _ in range(n_rows)]
    return pd.DataFrame({"review": texts, "label": ["pos" if "good" in text else "neg" for text in texts]})
