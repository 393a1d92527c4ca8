"""The learned machine, which every search, design and piece of advice is written against."""
