rules:
  unpinned-uses:
    config:
      policies:
        # GitHub's own actions may be named by tag, and any other only by commit.
        actions/*: ref-pin
        "*": hash-pin
