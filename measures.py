def twice(v):
    return v["g"] * v["y"]
