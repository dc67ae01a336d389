# Checks a Ruby capability with the image's Ruby, without running it. See `source_check.py`.
begin
  RubyVM::InstructionSequence.compile_file(ARGV[0])
rescue SyntaxError => error
  warn error.message
  exit 65
end
