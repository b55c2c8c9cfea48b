# Writes the CSV files. Run it in this folder: Rscript export.R
library(nlme)
for (name in c("Indometh", "Soybean", "Orange", "Theoph", "Loblolly", "CO2", "Orthodont")) {
  write.csv(as.data.frame(get(name)), paste0(tolower(name), ".csv"), row.names = FALSE, quote = FALSE)
}
