def bootstrap(*args, **kwargs):
    raise NotImplementedError


def stability_selection(*args, **kwargs):
    raise NotImplementedError
