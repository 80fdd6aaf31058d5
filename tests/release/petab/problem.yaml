condition_files:
- condition.tsv
experiment_files:
- experiment.tsv
format_version: 2.0.0
measurement_files:
- measurement.tsv
model_files:
  m:
    language: sbml
    location: model.xml
observable_files:
- observable.tsv
parameter_files:
- parameter.tsv
