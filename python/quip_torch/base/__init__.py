"""The library's options, report and callbacks, and small tools for torch modules."""
