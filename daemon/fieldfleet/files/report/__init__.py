"""A survey's results as one page: `contents` is what it says, `figures` draws, `page` writes."""
