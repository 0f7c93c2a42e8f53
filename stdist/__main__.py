"""``python -m stdist`` is the ``stdist`` command."""

from stdist._cli.main import main

if __name__ == "__main__":
    main()
