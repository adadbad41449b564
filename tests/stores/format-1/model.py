def run(params, seed, times):
    """Whole-number arithmetic, so that it replays exactly on any machine."""
    rate = round(100 * params["rate"])
    return {"cases": [rate * int(time) + seed % 5 for time in times]}
