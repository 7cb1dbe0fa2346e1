# Zensical builds the manual from this file.
site_name: jqvp
site_description: Bayesian quantile regression at many quantiles at once, in JAX
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_", "!^tree_"]
            docstring_options: {warnings: false}
nav:
  - index.md
  - first-fit.md
  - Fitting: [inputs.md, terms.md, panels.md, censoring.md, choosing.md, approximate.md, sampling.md, point-estimates.md, coming-from.md]
  - Reporting: [results.md, population.md, intervals.md, tests.md, tables.md]
  - Predicting: [tails.md, conformal.md, comparing.md, scikit-learn.md]
  - Time series: [growth-at-risk.md, var.md, backtests.md, value-at-risk.md]
  - Sweeps: [sweeps.md, trials.md]
  - Evidence: [accuracy.md, size-and-power.md, forecast-accuracy.md, speed.md, paper.md, euro-study.md, vulnerable-growth.md]
  - Reference: [model.md, algorithm.md, kernels.md, own-priors.md, glossary.md, limits.md, formats.md, api.md, contributing.md]
