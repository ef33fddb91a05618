"""What every layer uses: errors, files, settings, progress and the compiler."""
