// Writes trees.root, with what uproot cannot write: run `root -b -q trees.C` in this folder.
void trees() {
  TFile file("trees.root", "recreate");
  int a; float energy, grid[2][3];
  struct { float x; int y; float z[2]; } point;
  struct { int n; float q[3]; } hits;
  TAttLine left, right; TAttMarker mark;

  TTree partner("Partner", "");
  partner.Branch("theirs", &a);
  TTree weighted("Weighted", "");
  weighted.Branch("a", &a);
  weighted.SetWeight(2.5);
  TTree tree("T", "");
  tree.Branch("a", &a);
  tree.Branch("calo", &energy, "energy/F");
  tree.Branch("grid", grid, "grid[2][3]/F");
  tree.Branch("point", &point, "x/F:y/I:z[2]/F");
  tree.Branch("other", &point, "x/F:a/I");
  tree.Branch("hits", &hits, "n/I:q[n]/F");
  tree.Branch("left", &left);
  tree.Branch("right", &right);
  tree.Branch("mark.", &mark);
  tree.SetAlias("next", "a + 1");
  tree.SetAlias("twice", "2 * next");
  tree.SetAlias("hen", "egg + 1");
  tree.SetAlias("egg", "hen + 1");
  tree.SetAlias("stale", "gone + 1");

  for (a = 0; a < 3; a++) {
    energy = 10 + a; point = {20.f + a, 30 + a, {1, 40.f + a}}; hits = {a, {1, 2, 3}};
    for (int i = 0; i < 6; i++) grid[i / 3][i % 3] = i + a;
    left.SetLineWidth(50 + a); right.SetLineWidth(60 + a); mark.SetMarkerStyle(70 + a);
    tree.Fill(); partner.Fill(); weighted.Fill();
  }
  tree.AddFriend(&partner);
  file.Write();
}
