rules:
  unpinned-uses:
    config:
      policies:
        actions/*: ref-pin # GitHub's own actions may be named by their tag
