# Loads a user's files and calls their functions, one request at a time, until its input ends.
#
# A request is a length and a serialised list. An answer is one line on the standard error: the
# mark, and then a serialised list in hex. Whatever else is printed is the user's own.
local({
  mark <- commandArgs(trailingOnly = TRUE)[1]
  requests <- file("stdin", open = "rb")
  loaded <- new.env()
  scratch <- tempdir()
  if (!l10n_info()[["UTF-8"]]) suppressWarnings(Sys.setlocale("LC_CTYPE", "C.UTF-8"))

  # Any value without its attributes, as list(values, names, dimensions, type)
  plain <- function(x) {
    if (is.factor(x)) x <- as.character(x)
    if (is.null(x)) return(NULL)
    if (is.list(x)) {
      values <- unname(lapply(x, plain))
    } else if (is.numeric(x) || is.logical(x)) {
      values <- as.double(x)
    } else if (is.character(x)) {
      values <- enc2utf8(as.vector(x))
    } else {
      stop("The result holds an object of class ", class(x)[1],
           ". Return a named list of numbers, vectors and strings.", call. = FALSE)
    }
    list(values, enc2utf8(as.character(names(x))), as.double(dim(x)), typeof(x))
  }

  load_file <- function(request) {
    home <- new.env(parent = globalenv())
    run <- function(name) {
      text <- request$texts[[name]]
      code <- parse(text = text, srcfile = name, keep.source = FALSE, encoding = "UTF-8")
      invisible(eval(code, home))
    }
    # A sourced file is taken from the texts, so that a worker needs no copy of it.
    home$source <- function(file, ...) {
      carried <- is.character(file) && file %in% names(request$texts)
      if (carried) run(file) else base::source(file, local = home)
    }
    if (dir.exists(request$folder)) {
      before <- setwd(request$folder)
      on.exit(setwd(before))
    }
    set.seed(0, "default", "default", "default")
    run(names(request$texts)[1])
    loaded[[request$key]] <- home
    # For each function, whether each of its arguments has a default
    lapply(Filter(is.function, as.list(home)), function(f) {
      lapply(formals(args(f)), function(x) !identical(x, quote(expr = )))
    })
  }

  call_function <- function(request) {
    # The call holds symbols, so no value is ever evaluated, or printed in a message.
    values <- request$arguments
    symbols <- paste0(".", seq_along(values))
    call <- as.call(c(as.name(request$name), structure(lapply(symbols, as.name), names = names(values))))
    frame <- list2env(structure(values, names = symbols), parent = loaded[[request$key]])
    assign(".Random.seed", request$seed, envir = globalenv())
    eval(call, frame)
  }

  describe <- function(condition) {
    call <- conditionCall(condition)
    place <- if (is.call(call) && is.name(call[[1]])) as.character(call[[1]])
    if (length(place) && !place %in% c("eval", "parse", "doTryCatch")) {
      paste0(conditionMessage(condition), " (in ", place, ")")
    } else {
      conditionMessage(condition)
    }
  }

  while (length(size <- readBin(requests, "integer", endian = "big"))) {
    request <- unserialize(readBin(requests, "raw", size))
    dir.create(scratch, showWarnings = FALSE, mode = "0700")
    warned <- failure <- character()
    started <- proc.time()
    value <- tryCatch(
      withCallingHandlers(
        plain(if (is.null(request$texts)) call_function(request) else load_file(request)),
        warning = function(w) {
          if (getOption("warn") >= 2) return()
          if (length(warned) < 20) warned <<- union(warned, describe(w))
          tryInvokeRestart("muffleWarning")
        }
      ),
      error = function(e) {
        failure <<- describe(e)
        NULL
      }
    )
    seconds <- sum((proc.time() - started)[-3], na.rm = TRUE)
    # R leaves its temporary folder behind when it is killed, so an empty one goes at once.
    if (!length(dir(scratch, all.files = TRUE, no.. = TRUE))) unlink(scratch, recursive = TRUE)
    sink(type = "message")
    flush(stdout())
    answer <- list(value, enc2utf8(failure), enc2utf8(warned), seconds)
    cat(mark, paste(serialize(answer, NULL, version = 2), collapse = ""), "\n", sep = "", file = stderr())
  }
})
