# Saves the parsed classes that javac loads in $1, and adds those that small programs load to the JVM's own archive.
# $2 has the JVM's flags.
set -eu
work=$(mktemp -d)
cd "$work"
cat >Main.java <<'END'
import java.io.*;
import java.math.*;
import java.util.*;
import java.util.stream.*;

public class Main {
    record Pair(int first, long second) {}

    public static void main(String[] args) throws IOException {
        Scanner scanner = new Scanner("3 1.5 word\n");
        var tokens = new StringTokenizer(new BufferedReader(new InputStreamReader(System.in)).readLine());
        List<Integer> list = new ArrayList<>(List.of(scanner.nextInt(), Integer.parseInt(tokens.nextToken())));
        Map<Integer, Pair> map = new TreeMap<>();
        for (int each : list) map.put(each, new Pair(each, 1));
        Queue<Pair> queue = new PriorityQueue<>(Comparator.comparingInt(Pair::first));
        queue.addAll(map.values());
        list.sort((a, b) -> b - a);
        Arrays.sort(new long[] {2, 1});
        try (PrintWriter out = new PrintWriter(new BufferedWriter(new OutputStreamWriter(System.out)))) {
            out.printf("%d %.2f %s%n", list.get(0), scanner.nextDouble(), BigInteger.TEN.pow(30));
            out.println(list.stream().map(String::valueOf).collect(Collectors.joining(" ")) + queue.peek() + 1);
        }
    }
}
END
javac -J-XX:-UsePerfData -J-XX:DumpLoadedClassList=javac.list -encoding UTF-8 -proc:none -d . Main.java
echo 1 | java $2 -XX:DumpLoadedClassList=java.list Main >/dev/null
# An archive records its class path, so these are made where no class is.
cd /
java $2 -Xshare:dump -XX:SharedClassListFile="$work/javac.list" -XX:SharedArchiveFile="$1"
# Only G1 can save the objects that a JVM starts with, though any collector can load them.
java -XX:+UseG1GC -XX:-UsePerfData -Xmx128m -Xshare:dump -XX:SharedClassListFile="$work/java.list"
rm -rf "$work" /tmp/hsperfdata_*
