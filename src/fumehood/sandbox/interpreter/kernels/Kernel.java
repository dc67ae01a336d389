// The Java kernel, which runs cells in JShell. `../interpreter.py` describes the protocol.
import java.io.*;
import java.lang.reflect.Proxy;
import java.nio.charset.StandardCharsets;
import java.nio.file.*;
import java.util.*;
import java.util.stream.Collectors;
import jdk.jshell.*;

public class Kernel {
    static final String IMPORTS = "io math net nio.file util util.concurrent util.function util.regex util.stream";
    static final PrintStream OUT = System.out, ERR = System.err;
    static final JShell SHELL = JShell.builder().executionEngine("local").build();
    static volatile boolean interrupted;

    public static void main(String[] arguments) throws Exception {
        Path source = Path.of(System.getProperty("jdk.launcher.sourcefile"));
        Files.delete(source);
        Files.delete(source.getParent());
        // E2B's Java contexts have the environment in their properties.
        if (System.getenv("FUMEHOOD_E2B_CONTEXT") != null) System.getenv().forEach(System.getProperties()::putIfAbsent);
        onInterrupt(() -> {
            interrupted = true;
            SHELL.stop();
        });
        for (String name : IMPORTS.split(" ")) SHELL.eval("import java." + name + ".*;");

        DataInputStream requests = new DataInputStream(new FileInputStream("/dev/fd/3"));
        for (byte[] header = new byte[26]; requests.readNBytes(header, 0, 26) == 26; ) {
            byte[] code = new byte[Integer.parseInt(new String(header, 16, 10))];
            requests.readFully(code);
            interrupted = false;
            String ending = run(new String(code, StandardCharsets.UTF_8)), mark = "\0fumehood " + new String(header, 0, 16);
            ERR.print(mark + " {\"end\": {}}\n");
            ERR.flush();
            OUT.print(mark + " {\"end\": " + ending + "}\n");
            OUT.flush();
        }
        System.exit(0);
    }

    // By reflection, since the compiler warns about any direct use of sun.misc.
    static void onInterrupt(Runnable action) throws Exception {
        Class<?> signal = Class.forName("sun.misc.Signal"), handler = Class.forName("sun.misc.SignalHandler");
        Object proxy = Proxy.newProxyInstance(null, new Class<?>[] {handler}, (self, method, given) -> {
            action.run();
            return null;
        });
        signal.getMethod("handle", signal, handler).invoke(null, signal.getConstructor(String.class).newInstance("INT"), proxy);
    }

    static String run(String code) {
        String value = null;
        while (!code.isBlank()) {
            SourceCodeAnalysis.CompletionInfo next = SHELL.sourceCodeAnalysis().analyzeCompletion(code);
            if (next.completeness() == SourceCodeAnalysis.Completeness.EMPTY) break;
            boolean isWhole = next.completeness().isComplete();
            List<SnippetEvent> events = SHELL.eval(isWhole ? next.source() : code);
            code = isWhole ? next.remaining() : "";
            if (interrupted) return failure("Interrupted", "", "Interrupted");
            for (SnippetEvent event : events) {
                if (event.causeSnippet() != null) continue;
                if (event.exception() != null) return describe(event.exception());
                if (event.status() == Snippet.Status.REJECTED) {
                    String reason = SHELL.diagnostics(event.snippet()).map(each -> each.getMessage(null)).collect(Collectors.joining("\n"));
                    return failure("CompilationError", reason, event.snippet().source().strip() + "\n" + reason);
                }
                Snippet.SubKind kind = event.snippet().subKind();
                boolean isExpression = kind == Snippet.SubKind.TEMP_VAR_EXPRESSION_SUBKIND || kind == Snippet.SubKind.VAR_VALUE_SUBKIND;
                value = isExpression ? event.value() : null;
            }
        }
        return value == null ? "{}" : "{\"text\": " + json(value) + "}";
    }

    static String describe(JShellException error) {
        String name = (error instanceof EvalException ? ((EvalException) error).getExceptionClassName() : error.getClass().getName());
        String message = Objects.toString(error.getMessage(), "");
        StringBuilder traceback = new StringBuilder(name + ": " + message);
        for (StackTraceElement frame : error.getStackTrace()) traceback.append("\n\tat ").append(frame);
        return failure(name.substring(name.lastIndexOf('.') + 1), message, traceback.toString());
    }

    static String failure(String name, String value, String traceback) {
        return "{\"error\": {\"name\": " + json(name) + ", \"value\": " + json(value) + ", \"traceback\": " + json(traceback) + "}}";
    }

    static String json(String text) {
        StringBuilder quoted = new StringBuilder("\"");
        for (char each : text.toCharArray()) {
            if (each < 32 || each > 126 || each == '"' || each == '\\') quoted.append(String.format("\\u%04x", (int) each));
            else quoted.append(each);
        }
        return quoted.append('"').toString();
    }
}
