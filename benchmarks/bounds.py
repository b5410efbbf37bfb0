"""How often plain-ppo keeps its limits on five random links, which nobody tuned on.

Each link's limit on the delay is that of its optimum at `lam=0.05`. If that optimum loses over one packet in
a thousand, the loss is limited to that share too.
"""

import delaypower as dp

LINKS, SEEDS, LEAST_LOSS = range(5), range(2), 1e-3

if __name__ == "__main__":
    print("| Link | Limits | Seed | Bounded gap | Violation | Safety test |")
    for name in (f"random-{number}" for number in LINKS):
        best = dp.solve(name)
        bounds = {"max_delay": best.delay} | ({"max_loss": best.loss} if best.loss > LEAST_LOSS else {})
        bounds = {key: float(f"{limit:.3g}") for key, limit in bounds.items()}
        for seed in SEEDS:
            score = dp.learn("plain-ppo", name, seed=seed, **bounds).score
            figures = f"{score.bounded_gap:.2%} | {score.violation:.2%} | {score.safety_test}"
            print(f"| `{name}` | {bounds} | {seed} | {figures} |", flush=True)
