"""From the user's files to a set of uint8 images in the cache, and from that to batches.

A set passes through these modules, in this order:

    _sources    the sources by name, and `load_data`
    _paths      finds the files that a path or pattern stands for
    _formats    chooses a reader for them, which gives a listing of the images and their labels
    _decoding   turns the listing into pixels
    _store      keeps the pixels in the cache, so that they are decoded once
    _batches    samples a run's batches from them
"""
