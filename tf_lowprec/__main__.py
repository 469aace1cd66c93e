"""`python -m tf_lowprec`."""

from tf_lowprec.experiments.cli import main

if __name__ == "__main__":
    main()
