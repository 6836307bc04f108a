"""``python -m comparisons`` runs the ``bayes-sae`` command."""

from comparisons.cli import main

if __name__ == "__main__":
    main()
