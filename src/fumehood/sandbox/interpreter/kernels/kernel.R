# The R kernel. `../interpreter.py` describes the protocol.
local(envir = new.env(parent = baseenv()), {
  unlink(dirname(sub("^--file=", "", grep("^--file=", commandArgs(), value = TRUE))), recursive = TRUE)
  Sys.unsetenv("FUMEHOOD_E2B_CONTEXT")
  connect <- function() Map(file, sprintf("/dev/fd/%d", 1:3), c("ab", "ab", "rb"), raw = TRUE)
  pipes <- connect()
  is_open <- function(pipe) pipe %in% getAllConnections() && identical(attributes(getConnection(pipe)), attributes(pipe))
  plots <- function() file.path(tempdir(check = TRUE), "plots")
  devices <- integer()
  options(warn = 1, device = function(...) {
    dir.create(plots(), showWarnings = FALSE)
    grDevices::png(file.path(plots(), sprintf("%03d-%%05d.png", length(devices))), 840, 630, res = 120)
    devices <<- c(devices, grDevices::dev.cur())
  })

  json <- function(text) {
    codes <- utf8ToInt(iconv(enc2utf8(paste(text, collapse = "\n")), "UTF-8", "UTF-8", sub = "byte"))
    characters <- intToUtf8(codes, multiple = TRUE)
    special <- codes < 32 | codes %in% c(34, 92)
    characters[special] <- sprintf("\\u%04x", codes[special])
    paste0('"', paste(characters, collapse = ""), '"')
  }

  base64 <- function(bytes) {
    padding <- -length(bytes) %% 3
    groups <- colSums(matrix(c(as.integer(bytes), rep(0, padding)), 3) * 256^(2:0))
    digits <- c(LETTERS, letters, 0:9, "+", "/")[rep(groups, each = 4) %/% 64^(3:0) %% 64 + 1]
    paste(c(digits[seq_len(length(digits) - padding)], rep("=", padding)), collapse = "")
  }

  send <- function(token, message, stream = 1) {
    flush(stdout())
    writeBin(c(as.raw(0), charToRaw(sprintf("fumehood %s ", token)), charToRaw(message), as.raw(10)), pipes[[stream]])
    flush(pipes[[stream]])
  }

  show_plots <- function(token) {
    for (device in intersect(devices, grDevices::dev.list())) grDevices::dev.off(device)
    devices <<- integer()
    for (path in list.files(plots(), full.names = TRUE)) {
      picture <- base64(readBin(path, "raw", file.size(path)))
      unlink(path)
      send(token, paste0('{"output": {"text/plain": "<plot>", "image/png": "', picture, '"}}'))
    }
  }

  show <- function(value) eval(quote(if (isS4(x)) methods::show(x) else print(x)), list(x = value), globalenv())

  # As at R's prompt, each visible value is printed. The last one is the cell's value.
  run <- function(source) {
    expressions <- parse(text = source, keep.source = FALSE, encoding = "UTF-8")
    for (index in seq_along(expressions)) {
      result <- withVisible(eval(expressions[[index]], globalenv()))
      if (result$visible && index < length(expressions)) show(result$value)
      if (result$visible && index == length(expressions) && length(text <- utils::capture.output(show(result$value)))) {
        return(paste0('{"text": ', json(text), "}"))
      }
    }
    "{}"
  }

  failure <- function(name, value, traceback) {
    paste0('{"error": {"name": ', json(name), ', "value": ', json(value), ', "traceback": ', json(traceback), "}}")
  }

  describe <- function(error) {
    call <- deparse(conditionCall(error), nlines = 1)
    place <- if (grepl("^(NULL|eval\\(expressions|parse\\(text = source)", call)) "" else paste(" in", call)
    failure(class(error)[1], conditionMessage(error), paste0("Error", place, ": ", conditionMessage(error)))
  }

  without_own_call <- function(condition) {
    if (getOption("warn") == 1 && identical(conditionCall(condition), quote(eval(expressions[[index]], globalenv())))) {
      cat("Warning: ", conditionMessage(condition), "\n", sep = "", file = stderr())
      invokeRestart("muffleWarning")
    }
  }

  suspendInterrupts(while (length(header <- readBin(pipes[[3]], "raw", 26)) == 26) {
    token <- rawToChar(header[1:16])
    source <- rawToChar(readBin(pipes[[3]], "raw", as.integer(rawToChar(header[17:26]))))
    tryCatch(allowInterrupts(Sys.sleep(0)), interrupt = identity) # One that came too late for the last cell.
    ending <- tryCatch(
      allowInterrupts(withCallingHandlers(run(source), warning = without_own_call)),
      error = describe,
      interrupt = function(...) failure("Interrupted", "", "Interrupted")
    )
    if (!is_open(pipes[[3]])) pipes <- connect() # Scripts call closeAllConnections().
    if (length(devices)) try(show_plots(token))
    send(token, '{"end": {}}', 2)
    send(token, paste0('{"end": ', ending, "}"))
  })
})
